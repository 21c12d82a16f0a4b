"""Curves and tables that compare finished and unfinished runs."""
