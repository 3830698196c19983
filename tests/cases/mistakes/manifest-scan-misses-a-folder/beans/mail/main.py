class Mail: pass
