"""Doing just what a message says."""

import json
import re


def hinted(message, option):
    """The value that a message gives for an option, as in `exclude` {"year": [2020]}."""
    start = re.search(rf'`{option}` (?:to )?(?=["\[{{])', str(message)).end()
    return {option: json.JSONDecoder().raw_decode(str(message), start)[0]}
