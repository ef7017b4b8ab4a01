"""What the families that model a survey of households and goods share."""
