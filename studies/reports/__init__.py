"""Plots, tables and pages. A name that a user chose stays plain text in all of them."""
