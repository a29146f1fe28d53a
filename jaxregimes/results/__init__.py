"""`Fit`, and the label-free summaries, checks, alarms, plots and storage behind it."""
