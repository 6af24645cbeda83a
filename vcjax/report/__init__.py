"""The tables, summary and plots of a fit."""
