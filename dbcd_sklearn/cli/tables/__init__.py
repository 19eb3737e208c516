"""The work of the command on tables. Importing its modules needs pyarrow and pandas."""
