from .dataset import Dataset as Dataset
from .eegmmi import EEGMMI as EEGMMI
from .epoching import make_trials as make_trials
from .recording import Recording as Recording
from .simulated import Simulated as Simulated
from .trials import Trials as Trials
