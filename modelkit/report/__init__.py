"""Tables and summaries, shown as R's text or as HTML, Markdown or LaTeX."""
