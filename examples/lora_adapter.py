"""Fine-tune MiniLM with LoRA, correct it, and reload the adapter onto the untouched base model.

    python examples/lora_adapter.py FOLDER

FOLDER has train.csv, val.csv and test.csv, each with a `text` and a `label` column.
"""

import sys

import pandas as pd
import peft
import torch
import transformers

import alphanet_pl

NAME = "sentence-transformers/all-MiniLM-L6-v2"

tables = [pd.read_csv(f"{sys.argv[1]}/{part}.csv", dtype=str) for part in ("train", "val", "test")]
names = sorted(set(pd.concat(tables)["label"]))
train, val, test = ((list(t["text"]), list(map(names.index, t["label"]))) for t in tables)
tokenizer = transformers.AutoTokenizer.from_pretrained(NAME)


def base_model():
    return transformers.AutoModelForSequenceClassification.from_pretrained(
        NAME, id2label=dict(enumerate(names))
    )


transformers.set_seed(0)
model = peft.get_peft_model(base_model(), peft.LoraConfig(task_type="SEQ_CLS", r=8))
transformers.Trainer(
    model,
    transformers.TrainingArguments("outputs/lora", learning_rate=2e-3, save_strategy="no"),
    train_dataset=[
        {**tokenizer(text, truncation=True), "labels": label}
        for text, label in zip(*train, strict=True)
    ],
    processing_class=tokenizer,
).train()

# copy=False changes the head in place, for a model that fits in memory only once.
model, fixed = alphanet_pl.correct_model(model, train, val, test, processor=tokenizer, copy=False)
print(fixed)
model.save_pretrained("outputs/adapter")

reloaded = peft.PeftModel.from_pretrained(base_model(), "outputs/adapter").eval()
with torch.no_grad():
    right = [
        reloaded(**tokenizer(text, truncation=True, return_tensors="pt")).logits.argmax() == label
        for text, label in zip(*test, strict=True)
    ]
print(f"The reloaded adapter's top-1 accuracy is {sum(map(int, right)) / len(right):.1%}.")
