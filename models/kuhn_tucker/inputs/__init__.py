"""From a long table of households and goods to the arrays that the program takes."""
