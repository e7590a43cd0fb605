"""Files and folders: their places, and the transactions that change them."""
