"""What users call and see: functions, the command line, progress, plots and pages."""
