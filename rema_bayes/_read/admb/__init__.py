"""The files of the ADMB program that came before, and its fault."""
