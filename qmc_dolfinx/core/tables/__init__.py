"""The one reader of tables, as people and spreadsheets save them. It never guesses."""
