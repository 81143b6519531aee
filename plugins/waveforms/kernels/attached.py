"""The built-in waveforms' kernels."""

from duidd.core.engines.kernels.attach import stands_in_for
from duidd.plugins.waveforms.amplifier import Amplifier
from duidd.plugins.waveforms.kernels import amplifier, spread
from duidd.plugins.waveforms.spread import Spread

stands_in_for(Spread, "send_data")(spread.send_data)
stands_in_for(Spread, "to_elements")(spread.to_elements)
stands_in_for(Spread, "to_symbols")(spread.to_symbols)
stands_in_for(Amplifier, "send")(amplifier.send)
stands_in_for(Amplifier, "send_data")(amplifier.send_data)
