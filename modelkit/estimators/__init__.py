"""One module or folder for each registry name: its options, its `fit` and its summary."""
