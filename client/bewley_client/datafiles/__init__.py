"""Data for the task `estimate`: a CSV file, a workbook or a DataFrame, read where the user has it."""
