"""What the mixers share as DIIS classes of PySCF, their restart files, and the mixer for amplitudes."""
