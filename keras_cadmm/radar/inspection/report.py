"""The notices about an inspection's results."""

import logging

import numpy as np

from keras_cadmm.errors import option
from keras_cadmm.radar.inspection.measuring import Inspection

logger = logging.getLogger(__name__)


class Report:
    """Says each kind of result once, however often the inspection is renewed."""

    def __init__(self, is_live: bool = False) -> None:
        self._remark = " It is refined as more frames arrive." if is_live else ""
        self.has_advised = self._has_told_gains = self._has_told_error = False
        self._has_told_drive = False

    def say(self, inspection: Inspection) -> None:
        """Give the notices that have not been given yet."""
        if inspection.advice and not self.has_advised:
            self.has_advised = True
            logger.warning("%s", inspection.advice)
        if inspection.advice_on_drive and not self._has_told_drive:
            self._has_told_drive = True
            logger.warning("%s", inspection.advice_on_drive)
        if inspection.gain_errors is not None and not self._has_told_gains:
            self._has_told_gains = True
            logger.info(
                "Correcting channel errors of %.1f dB and %.0f degrees (RMS), measured on the "
                "recording. A small pointing offset remains, which only a calibration on a "
                "reflector removes. %s turns this off.",
                np.std(20 * np.log10(np.abs(inspection.gain_errors))),
                np.std(np.angle(inspection.gain_errors, deg=True)),
                option("no_cleaning", True),
            )
        if inspection.measured_error is not None and not self._has_told_error:
            self._has_told_error = True
            instead = ""
            if inspection.array_error != inspection.measured_error:
                instead = f" Using the calibration's {inspection.array_error:.2%}."
            logger.info(
                "The array error is %.2f%%, measured on the cleanest of %d strong cells.%s",
                100 * inspection.measured_error,
                len(inspection.cells),
                instead + self._remark,
            )
