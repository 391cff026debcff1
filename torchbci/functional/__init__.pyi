from .backend import tensor_path as tensor_path
from .iir import butterworth_bandpass as butterworth_bandpass
from .iir import sosfilt as sosfilt
from .iir import sosfiltfilt as sosfiltfilt
from .moments import covariance as covariance
from .power import variance as variance
