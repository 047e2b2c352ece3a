"""The mathematics of tuning the regions to a task: trials in, spatial filters and their separation out."""
