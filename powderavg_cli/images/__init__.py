"""NIfTI files. A volume is a flat array in the file's own order, with the first axis fastest."""
