"""The contents of the IDs that the satellite signs, and the code generated from them."""
