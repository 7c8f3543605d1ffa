"""Parsing of CSV files, Excel workbooks and in-memory tables into designs and outcomes."""
