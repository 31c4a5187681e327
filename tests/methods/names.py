from alphanet_pl.methods.built_in import METHODS

SINGLE_LABEL_METHODS = [name for name, kind in METHODS.items() if kind.traits.supports_multiclass]
