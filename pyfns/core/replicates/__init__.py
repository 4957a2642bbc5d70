"""The engine for independent replicates of Gaussian fields. Replicates at the same locations share a factorisation."""
