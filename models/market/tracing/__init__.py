"""Reading from a program, edited or not, what it passes to the steps of `outcomes`."""
