"""Reading PySCF's loop and its SCF object, and filling levels as the loop does."""
