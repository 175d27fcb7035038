"""Compiling the traced equations and their time loop to machine code, with llvmlite."""
