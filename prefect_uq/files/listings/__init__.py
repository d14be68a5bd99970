"""Reading a table out of a solver's listing, which also has banners, log lines and other tables.

The table is found first, and then every one of its lines is read. A line that looks like one of
its rows but cannot be read is an error, because passing over it would give a wrong number.

    lines.py      splits each line into fields, and tells numbers from words
    rows.py       decides whether neighbouring lines are rows of the same table
    breaks.py     decides whether a table goes on after a blank line or some text
    finding.py    uses those to find all the tables
    sections.py   finds the lines that belong to a heading
    choice.py     picks the table that an output asks for
    columns.py    splits that table's rows into columns
    headers.py    finds a column by the name above it
    values.py     reads the numbers
    matches.py    reads numbers by a regular expression instead
"""
