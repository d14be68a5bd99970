"""The report's interactive part, in which a reader changes the inputs and sees the results move.

`data.py` gathers the draws that the page holds, and `columns.py` and `controls.py` pack them. In
the browser, `weights.js` weighs the draws for the reader's choice, `estimates.js` turns the weights
into results with intervals, `tolerances.js` searches for the tolerance that meets a goal, and
`page.js` shows it all in the words of `words.js`. docs/what-if.md gives the method.
"""
