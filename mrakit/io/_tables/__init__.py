"""Tables of cells, from text or a workbook."""
