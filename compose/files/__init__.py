"""Model files: a diagram, its run settings and its properties, as TOML."""

from loopwright.compose.files.model_file import ModelFile
from loopwright.compose.files.reading import load_model
from loopwright.compose.files.writing import save_model

__all__ = ["ModelFile", "load_model", "save_model"]
