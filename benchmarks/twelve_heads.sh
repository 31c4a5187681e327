#!/bin/sh
# Our own methods on the twelve real heads: sh benchmarks/twelve_heads.sh DATA_FOLDER OUT_FOLDER
set -e
data=$1
out=$2
heads=demo,demo_crt,metasaug,minilm_ce,hasy_cnn,fungi_kmer,onet_tuned,onet_small
heads=$heads,naics_tuned,patient_probe,tariff_probe,cifar_dino

sweep() {
    folder=$1
    shift
    alphanet-pl -m --config-dir "$(dirname "$0")/conf" paths.data="$data" data=$heads \
        hydra.sweep.dir="$out/$folder" "$@"
}

sweep once/blend method=blend
# patient_probe has two base classes, so its jobs with k=3 are refused. The default k is lowered.
sweep once/alphanet method=alphanet objective=balanced_accuracy k=3,5 rho=0.5,1,2 || true

# Each objective has its own folder, or the table would choose among objectives too.
for objective in balanced_accuracy f1_macro accuracy; do
    metric=$([ $objective = accuracy ] && echo top1 || echo $objective)
    sweep $objective method=logit_adjust,marc,gda,crt,refit,stack objective=$objective
    cp -R "$out/once" "$out/$objective/"
    alphanet-pl table "$out/$objective" --by "$metric"
    sweep no_val/$objective method=stack objective=$objective data.use_val=false
    alphanet-pl table "$out/no_val/$objective" --by "$metric"
done
