name: ncm
