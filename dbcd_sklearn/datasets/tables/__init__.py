"""Reads Parquet, CSV and TSV files. Importing its modules needs pyarrow and pandas."""
