"""Correct a pretrained timm ResNet-18 with a new head, and serve it with ONNX Runtime.

The data are scikit-learn's handwritten digits, with most training images of 5 to 9 left out.
"""

from pathlib import Path

import onnxruntime
import timm
import torch
from sklearn.datasets import load_digits
from torch.nn import functional

import alphanet_pl

pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
images = functional.interpolate(pixels.float().view(-1, 1, 8, 8) / 8 - 1, 32, mode="bilinear")
rows = [row for row in range(1000) if labels[row] < 5 or row < 40]
train, val, test = ((images[r], labels[r]) for r in (rows, slice(1000, 1200), slice(1200, None)))

torch.manual_seed(0)
model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10, in_chans=1).eval()
with torch.no_grad():
    features = model.forward_head(model.forward_features(train[0]), pre_logits=True)
optimizer = torch.optim.AdamW(model.get_classifier().parameters(), lr=0.01)
for _ in range(200):
    optimizer.zero_grad()
    functional.cross_entropy(model.get_classifier()(features), train[1]).backward()
    optimizer.step()

new_model, fixed = alphanet_pl.correct_model(model, train, val, test)
print(fixed)

# Only the head's numbers changed, so the model exports as it did before.
Path("outputs").mkdir(exist_ok=True)
torch.onnx.export(
    new_model,
    (images[:2].clone(),),
    "outputs/corrected.onnx",
    input_names=["images"],
    dynamic_shapes=[{0: "batch"}],
    dynamo=True,
)

session = onnxruntime.InferenceSession("outputs/corrected.onnx")
(scores,) = session.run(None, {"images": test[0].numpy()})
print(f"ONNX Runtime's top-1 accuracy is {(scores.argmax(axis=1) == test[1].numpy()).mean():.1%}.")
