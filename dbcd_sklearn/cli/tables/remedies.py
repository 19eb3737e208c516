"""The options that overrule what the encoder takes a column for."""

from ...preprocessing.roles import Remedies

OPTIONS = Remedies(
    no_role="Give it to --ignore.",
    use_numbers="To use it, give it to --number.",
    use_words="To use it, give it to --category or --text.",
    keep_spellings="To keep them as written, give the column to --category.",
)
