"""`Fit`, and the label-free summaries, plots and storage behind it."""
