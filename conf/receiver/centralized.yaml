_target_: torch6dma.receivers.Centralized
