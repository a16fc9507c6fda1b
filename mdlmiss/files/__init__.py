"""Read the tables that people save, and write CSV that is safe to open in a spreadsheet."""
