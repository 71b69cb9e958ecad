site_name: modelkit
strict: true
theme:
  name: readthedocs
markdown_extensions: [tables, fenced_code]
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Basics: [getting-started.md, formulas.md, results.md, what-works.md, from-r.md]
  - Regression: [linear-models.md, glm.md, anova.md, diagnostics.md, robust-errors.md, model-choice.md]
  - Correlated and heavy-tailed errors: [gls.md, gee.md, quantreg.md, rlm.md]
  - Smooth, mixed and Bayesian models: [mixed.md, gam.md, gam-terms.md, bayes.md]
  - Time and space: [time-series.md, variograms.md, kriging.md]
  - Tests and resampling: [classical-tests.md, resampling.md]
  - Distributions: [density.md, mixtures.md, principal-components.md]
  - Large data: [performance.md, dask.md]
  - Extending: [writing-an-estimator.md, architecture.md, reference.md]
