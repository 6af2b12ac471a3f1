_target_: torch6dma.receivers.Serial
order: null  # AP labels, or indices from 0, from first to last; null keeps the APs' order
