"""Reading a table out of a solver's listing, which also has banners, log lines and other tables.

The table is found first, and then every one of its lines is read. A line that looks like one of
its rows but cannot be read is an error, because passing over it would give a wrong number.

    fields.py        splits a line into fields, and tells numbers from words
    lines.py         says what kind of line it is: a comment, a rule, a message and so on
    rows.py          decides whether neighbouring lines are rows of the same table
    table.py         holds a table's rows, and finds its header and title
    breaks.py        decides whether a table goes on after a blank line or some text
    finding.py       uses those to find all the tables
    sections.py      finds the lines that belong to a heading
    query.py         holds what an output asks for
    by_heading.py    finds the tables that it can mean if it gives a heading,
    by_contents.py   or if it gives none
    choice.py        picks one of those, or joins the prints of several steps
    columns.py       splits that table's rows into columns
    headers.py       finds a column by the name above it
    values.py        reads the numbers
    matches.py       reads numbers by a regular expression instead

The rules are judged by tests/random_listings.py, which writes listings whose true values it knows.
"""
