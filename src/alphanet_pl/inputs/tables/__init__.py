"""Features and labels in tables: CSV, TSV, Parquet and DataFrames."""
