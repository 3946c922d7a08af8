"""What all results share in showing themselves: JSON, tables, plots and files."""
