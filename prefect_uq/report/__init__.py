"""Results for people: sentences, figures, the HTML page and exported files."""
