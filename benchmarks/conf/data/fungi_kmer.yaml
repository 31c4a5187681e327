name: fungi_kmer
features: ${paths.data}/natural/fungi_kmer
classifier: ${paths.data}/natural/fungi_kmer/head.safetensors
