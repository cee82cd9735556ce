"""Running trained models on files and data sets: metrics, analyses and plots."""
