"""Your own metric in every epoch: the calibration error, logged as val/ece and test/ece.

python examples/own_metric.py
alphanet-pl +method.metrics.ece._target_=torchmetrics.classification.MulticlassCalibrationError
"""

from own_data import generated_data, train
from torchmetrics.classification import MulticlassCalibrationError

from alphanet_pl import AlphaNet

if __name__ == "__main__":
    data = generated_data()
    ece = MulticlassCalibrationError(num_classes=len(data.classes))
    module = AlphaNet(data, metrics={"ece": ece}, lr=0.01)
    results = train(module, data)
