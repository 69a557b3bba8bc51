"""Every command and field of the makers' files, and what becomes of it.

Each is followed, has no effect on the samples, or is refused. Any other gets a notice.
"""

import fnmatch
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from keras_cadmm.description.makers import CannotFollow, Settings

_MOST_LISTED = 8

_SWEEP = "carrier_hz slope_hz_per_s sample_rate_hz chirp_period_s samples"
_SENDING = "transmitters sending_order phase_codes turn_starts_s"
_RECEIVERS = "receivers enabled_receivers"
_FRAME = "chirps frame_period_s frame_starts_s loop_period_s skipped_samples frames_in_a_row"

_DOPPLER_DIVISION = (
    "phases that change from chirp to chirp. Record with TDM, or for Doppler division give a TOML "
    "file with doppler_offsets"
)
_CHANGING = "chirps that change within a frame or between frames. Record with one profile"
_CONTINUOUS = "a continuous wave. Record chirps"
_NO_ECHOES = "a test signal in place of the echoes. Record with it switched off"


@dataclass(frozen=True)
class Vocabulary:
    """The names in one kind of file. Several stand in one string, with spaces between them.

    Attributes:
        followed: What each gives: keys of `Chirp` and `Capture`, "gains" or "board". One that
            gives none is checked, and may lead to a notice or a refusal.
        processing: Those that `points` does not apply, but has a flag for.
        no_effect: A * stands for any text.
        refused: What each means where it is in use, and what to do.
    """

    kind: str
    followed: dict[str, str]
    no_effect: str
    refused: dict[str, str]
    processing: str = ""

    def refuse(self, in_use: Iterable[str]) -> None:
        for name in in_use:
            for names, reason in self.refused.items():
                if _is_among(name, names):
                    raise CannotFollow(f"{name}: {reason}")

    def explained(self, settings: Settings, names: Collection[str]) -> Settings:
        """The settings of a file with these names: where each value is from, and what is new."""
        givers = defaultdict[str, list[str]](list)
        for group, keys in self.followed.items():
            for key in keys.split():
                givers[key] += [name for name in group.split() if name in names]
        origins = {key: ", ".join(found) for key, found in givers.items() if found}
        settings = replace(settings, kind=self.kind, origins=origins | settings.origins)
        if not (unknown := [name for name in dict.fromkeys(names) if not self.knows(name)]):
            return settings
        listed = ", ".join(name[:40] for name in unknown[:_MOST_LISTED])
        more = f" and {len(unknown) - _MOST_LISTED} more" * (len(unknown) > _MOST_LISTED)
        return settings.noting(
            f"Ignoring unknown settings: {listed}{more}. If that changes the chirps or the "
            "samples, the points may be wrong."
        )

    def knows(self, name: str) -> bool:
        groups = [*self.followed, self.processing, self.no_effect, *self.refused]
        return _is_among(name, " ".join(groups))


def _is_among(name: str, names: str) -> bool:
    words = names.split()
    return name in words or any(fnmatch.fnmatchcase(name, w) for w in words if "*" in w)


PROFILE = Vocabulary(
    "TI's .cfg",
    followed={
        "channelCfg": _RECEIVERS,
        "adcCfg": "bits real image_band",
        "adcbufCfg": "q_first interleaved block_chirps",
        "profileCfg": _SWEEP,
        "chirpCfg": _SENDING,
        "bpmCfg bpmCfgAdvanced": "phase_codes",
        "frameCfg advFrameCfg subFrameCfg": _FRAME,
        "chirpComnCfg": f"sample_rate_hz samples chirp_period_s real {_SENDING}",
        "chirpTimingCfg": "carrier_hz slope_hz_per_s chirp_period_s",
        "adcLogging": "swizzled interleaved",
        "compRangeBiasAndRxChanPhase": "range_bias_m gains",
        "antPhaseRot antennaCalibParams": "gains",
        "ddmPhaseShiftAntOrder": "doppler_offsets",
        "antGeometryCfg antGeometry0 antGeometry1": "board",
        "antGeometryTX antGeometryRX antGeometryDist antGeometryBoard": "board",
        "dfeDataOutputMode lvdsStreamCfg profileSwitchCfg": "",
    },
    processing="clutterRemoval aoaFovCfg fovCfg cfarFovCfg rangeSelCfg sensorPosition "
    "extendedMaxVelocity",
    no_effect=" ".join(
        [
            # Control, and the links to the computer
            "sensorStart sensorStop sensorWarmRst flushCfg resetDevice version help baudRate",
            "configDataPort queryDemoStatus queryLocalIp enetStreamCfg guiMonitor dataLogger",
            "testFmkCfg setProfileCfg setHSI adcDataSource subFrameDataCfg",
            # Power, clocks, and the chip's own calibration
            "lowPower lowPowerCfg idlePowerCycle idlePowerDown calibData factoryCalibCfg",
            "runtimeCalibCfg measureRangeBiasAndRxChanPhase adcDataDitherCfg",
            "spreadSpectrumConfig apllFreqShiftEn",
            # Monitors
            "analogMonitor CQRxSatMonitor CQSigImgMonitor gpAdcMeasConfig enableRFmons",
            "*MonCfg mon[A-Z]*",
            # The demos' detection
            "cfarCfg cfarProcCfg cfarScndPassCfg peakGrouping multiObjBeamForming calibDcRangeSig",
            "nearFieldCfg sigProcChainCfg* aoaProcCfg doaCfg procChain procChainCfg rangeProcCfg",
            "compressionCfg intfMitg rangeCfar rangeSNRCompensation rangeSlope dynamicRACfarCfg",
            "staticRACfarCfg dynamicRangeAngleCfg staticRangeAngleCfg dynamic2DAngleCfg",
            "dopplerCfarCfg dopplerBinSelCfg fineMotionCfg numFrmPerSlidingWindowMinor",
            "heatmapGenCfg staticDetectionCfg localMaxCfg intfMitigCfg",
            # Their tracking and classification
            "trackingCfg gtrack *oundaryBox mpdBoundaryArc gatingParam stateParam allocationParam",
            "maxAcceleration app*Params ransac clusterCfg dbscanCfg majorStateCfg minorStateCfg",
            "microDopplerCfg classifierCfg numZones totNumRows occStateMach classParam cuboidDef",
            "interiorBounds zoneNeighDef zoneDef vitalsign vitalSignsCfg motionDetection",
        ]
    ),
    refused={
        "contModeCfg": _CONTINUOUS,
        "advChirpCfg LUTDataCfg": _CHANGING,
    },
)

STUDIO_JSON = Vocabulary(
    "mmWave Studio's .mmwave.json",
    followed={
        "rlChanCfg_t": _RECEIVERS,
        "rlAdcOutCfg_t": "bits real",
        "rlProfiles": _SWEEP,
        "rlChirps": _SENDING,
        "rlBpmChirps": "phase_codes",
        "rlFrameCfg_t rlAdvFrameCfg_t": _FRAME,
        "rlDevDataFmtCfg_t": "q_first interleaved",
        "rlDevLaneEnable_t": "lanes",
        "mmWaveDevices mmWaveDeviceId rfConfig rawDataCaptureConfig waveformType": "",
        "rlDevDataPathCfg_t rlDevLvdsLaneCfg_t rlTestSourceEnable_t": "",
    },
    no_effect=" ".join(
        [
            "configGenerator currentVersion lastBackwardCompatibleVersion regulatoryRestrictions",
            "systemConfig processingChainConfig monitoringConfig summary MIMOScheme",
            "rlCalibrationDataFile rlLowPowerModeCfg_t rlRfCalMon* rlRfInitCalConf_t",
            "rlRunTimeCalibConf_t rlRfMiscConf_t rlRfTxFreqPwrLimitMonConf_t rlDynPwrSave_t",
            "rlInterChirpBlkCtrlCfg_t rlRfProgFilt* rlInterRxGainPhConf_t rlTestSource_t",
            "rlRfLdoBypassCfg_t rlLoopbackBursts rllatentFault_t rlperiodicTest_t rlBpm*_t",
            "rlDevDataPathClkCfg_t rlDevCsi2Cfg_t rlDevMiscCfg_t",
        ]
    ),
    refused={
        "rlContModeCfg_t rlContModeEn_t": _CONTINUOUS,
        "rlRfPhaseShiftCfgs rlDynPerChirpPhShftCfgs": _DOPPLER_DIVISION,
        "rlAdvChirpCfg_t rlDynChirpCfgs": _CHANGING,
        "rlRfPALoopbackCfg_t rlRfPSLoopbackCfg_t rlRfIFLoopbackCfg_t rltestPattern_t": _NO_ECHOES,
        "numDummyChirpsAtEnd": "chirps that the capture may or may not hold. Record with 0",
    },
)

STUDIO_LOG = Vocabulary(
    "mmWave Studio's log",
    followed={
        "ChannelConfig": _RECEIVERS,
        "AdcOutConfig": "bits real",
        "DataFmtConfig": "q_first interleaved",
        "LaneConfig": "lanes",
        "ProfileConfig": _SWEEP,
        "ChirpConfig": _SENDING,
        "FrameConfig AdvancedFrameConfig": _FRAME,
        "select_chip_version DataPathConfig LvdsLaneConfig EnableTestSource SensorStart": "",
    },
    no_effect="select_capture_device LowPowerConfig LvdsClkConfig SetHsiClock SetTestSource "
    "SensorStop update_num_adc_files_and_frames",
    refused={
        "*_mult": "a cascade's log. Give its .mmwave.json",
        "*[Bb][Pp][Mm]* *PhaseShift*": "phase codes, which are not read from a log. Give the "
        ".mmwave.json",
    },
)

LINK = Vocabulary(
    "mmWaveLink's mmwaveconfig.txt",
    followed={
        "channelRx": _RECEIVERS,
        "adcBits adcFormat": "bits real",
        "iqSwapSel chInterleave": "q_first interleaved",
        "laneEn": "lanes",
        "startFreqConst adcStartTimeConst": "carrier_hz",
        "freqSlopeConst": "slope_hz_per_s",
        "idleTimeConst rampEndTime": "chirp_period_s",
        "numAdcSamples": "samples",
        "digOutSampleRate": "sample_rate_hz",
        "txEnable": _SENDING,
        "loopCount": "chirps",
        "periodicity": "frame_period_s",
        "profileId profileIdCPCFG chirpStartIdx chirpEndIdx chirpStartIdxFCF chirpEndIdxFCF": "",
        "startFreqVar freqSlopeVar idleTimeVar adcStartTimeVar txOutPowerBackoffCode": "",
        "txPhaseShifter transferFmtPkt0 transferFmtPkt1 laneFmtMap laneParamCfg": "",
    },
    no_effect="EnableFwDownload EnableMmwlLogging IsFlashConnected Calib* TransferMode crcType "
    "ackTimeout channelTx rxChanEn adcBitsD adcFmt anaCfg lpAdcMode intfSel cq* laneClk dataRate "
    "hsiClk coeffStartIdx progFilt* pfVcoSelect txStartTime hpfCornerFreq* rxGain "
    "numOfChirpsToConfig frameCount trigger*",
    refused={
        "LinkContModeTest": _CONTINUOUS,
        "LinkAdvanceFrameTest LinkAdvChirpTest LinkDyn*Test": _CHANGING,
        "cascading": "one chip of a cascade. Give its .mmwave.json",
    },
)

INFINEON = Vocabulary(
    "Infineon's config.json",
    followed={
        "start_frequency_Hz end_frequency_Hz lower_frequency_Hz upper_frequency_Hz": (
            "carrier_hz slope_hz_per_s"
        ),
        "sample_rate_Hz": "sample_rate_hz",
        "num_samples_per_chirp": "samples",
        "num_chirps_per_frame": "chirps",
        "chirp_repetition_time_s": "chirp_period_s",
        "frame_repetition_time_s": "frame_period_s",
        "rx_antennas": _RECEIVERS,
        "tx_antennas": _SENDING,
        "fmcw_single_shape": "real bits offset_binary interleaved",
    },
    no_effect="aaf_cutoff_Hz hp_cutoff_Hz if_gain_dB tx_power_level",
    refused={
        "fmcw_scene": "wishes for range and speed, and no chirp. Give the config.json that lies "
        "beside radar.npy",
        "mimo_mode": "several transmitters. Record with one, and mimo_mode off",
    },
)
