"""Readers of tables: Parquet, Arrow, Delta, spreadsheets, ARFF and data frames."""
