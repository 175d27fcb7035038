"""The IR as LLVM assembly, and then as machine code."""
