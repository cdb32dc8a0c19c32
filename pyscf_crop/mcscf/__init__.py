"""CASSCF: solved in fitted integrals, which are corrected by one or two real builds."""
