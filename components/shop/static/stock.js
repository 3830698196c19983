// Keeps the stock on the page current, as anybody orders.
/* global document, location, setTimeout, URL, WebSocket */
"use strict";

const address = new URL(document.currentScript.dataset.socket, location.href);
address.protocol = address.protocol.replace("http", "ws");

function watch() {
  const socket = new WebSocket(address);
  socket.onmessage = ({ data }) => {
    for (const { id, quantity } of JSON.parse(data)) {
      const product = document.getElementById(id);
      product.dataset.stock = product.querySelector("output").value = quantity;
      product.querySelector("button").disabled = quantity === 0;
    }
    document.body.dataset.live = "true";
  };
  socket.onclose = () => setTimeout(watch, 2000);
}

watch();
