"""From a case file to a `Case`.

`load` is the way in. `document` reads the TOML and the files that it names, `validation` checks it
against the `schema`, and `assemble` builds the case from its `variables`, its `groups`, their
`demand`, and what was `measured`. `findings` gathers the mistakes and the notes.
"""
