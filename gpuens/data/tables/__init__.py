"""The one reader of tables, however they were saved and laid out."""
