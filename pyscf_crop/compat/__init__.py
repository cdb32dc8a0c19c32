"""What this package assumes of PySCF beyond its public interface, and what keeps old pickles loading."""
