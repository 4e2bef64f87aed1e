"""The locales of Common Voice that the built-in multilingual model is not trained on."""

DEV = "eu", "id", "or", "ro", "sah"  # on which its confidences are fitted
TEST = "el", "eo", "fi", "lv", "sl", "ta", "tt", "vot"  # which are only measured
