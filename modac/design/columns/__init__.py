"""The data's columns: their types, values and labels, whatever library holds them."""
