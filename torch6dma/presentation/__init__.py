"""The look of figures, tables and progress, whatever they show."""
